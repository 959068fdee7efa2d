"""Random feature maps (Mandal and Gottwald 2025)."""
