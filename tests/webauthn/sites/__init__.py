"""Passkey sites made of other people's verifiers."""
