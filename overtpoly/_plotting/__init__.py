"""Pictures of results, drawn from plain arrays and regions. Only :mod:`.drawing` loads Matplotlib."""
