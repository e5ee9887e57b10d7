"""The built-in methods. `catalogue` lists them and `solve` runs them; they live in `mip`, `oracles` and `policies`."""
