"""A study as plain, validated data: the landscape, the field records and the models."""
