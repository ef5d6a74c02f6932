"""The tilted Gaussian: conditioning, fitting, and the imputer built on them."""
