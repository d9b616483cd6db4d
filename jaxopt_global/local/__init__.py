"""Local methods: Newton steps, SQP, first-order descent, and the polish."""
