"""A Kafka in memory, behind the interfaces of confluent-kafka. test_contract.py holds it to the real one."""
