"""The class that users subclass, and its compilation to a closed loop."""
