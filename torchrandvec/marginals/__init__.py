"""Distribution functions and quantiles of stock scalar distributions."""
