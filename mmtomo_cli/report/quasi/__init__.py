"""How a quasidistribution is shown."""
