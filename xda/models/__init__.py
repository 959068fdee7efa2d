"""The Model type, forecasts and storage."""
