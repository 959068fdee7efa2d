"""The ``xda`` command."""
