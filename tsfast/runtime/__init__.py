"""What the parts that record and replay calls have in common. It imports only `tsfast.host`."""
