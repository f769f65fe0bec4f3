"""`Study`: ask, tell, run and result."""
