"""What all errors and tests share: their record, degrees of freedom and test statistics."""
