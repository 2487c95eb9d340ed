"""What an analysis returns, and how it is shown, saved and exported."""
