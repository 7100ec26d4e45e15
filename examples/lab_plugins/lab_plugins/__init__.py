"""An example of each kind of plugin. docs/development.md explains them."""
