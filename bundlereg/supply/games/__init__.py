"""What firms choose. A game is one module, which gives its first-order `Conditions` in a `MarketState`."""
