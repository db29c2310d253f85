"""How far responses land from their place in a template."""
