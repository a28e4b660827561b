"""Covariances, instrument strength, confidence sets and checks of validity."""
