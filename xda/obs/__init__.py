"""The observation operator: where, when and what."""
