"""The default: stages that share one ledger by what each gains, and the rule that stops them."""
