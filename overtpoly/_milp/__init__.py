"""Mixed-integer linear programs that contain every run of a closed loop."""
