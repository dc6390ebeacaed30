"""The discretisations of the operators."""
