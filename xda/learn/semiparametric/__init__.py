"""A physical model with learned dynamics of its parameters (Berry and Harlim)."""
