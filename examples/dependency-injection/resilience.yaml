retry_policies:
  payments:
    max_attempts: 5
    initial_delay: 20ms
