"""An imperfect model corrected by a reservoir (Wikner et al. 2021)."""
