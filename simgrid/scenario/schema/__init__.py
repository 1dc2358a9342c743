"""The keys of a scenario, and the validation of a document against them."""
