"""`greeks`: the derivatives of a price, each with an error bar."""
