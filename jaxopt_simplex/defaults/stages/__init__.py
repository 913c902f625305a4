"""The stages of the default, each a `portfolio.stage.Stage`."""
