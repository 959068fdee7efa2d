"""The diffusion forecast (Berry, Giannakis and Harlim)."""
