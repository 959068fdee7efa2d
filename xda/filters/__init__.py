"""Analysis, cycling, smoothing, inflation and localization."""
