"""The Model type, test systems and storage."""
