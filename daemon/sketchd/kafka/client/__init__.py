"""Makes Kafka clients, and asks the brokers about topics."""
