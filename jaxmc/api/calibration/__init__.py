"""`calibrate`: a model's fields, fitted to prices by least squares."""
