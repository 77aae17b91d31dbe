/* Takes the records from librdkafka's queue and does nothing with them: the limit of any consumer on that library.
 * Arguments: the topics between commas, the partitions of each, the events, the records of a batch, and properties as NAME=VALUE. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/types.h>
#include <time.h>

/* confluent-kafka's wheel has the library without its header. */
void *rd_kafka_conf_new(void);
int rd_kafka_conf_set(void *conf, const char *name, const char *value, char *error, size_t size);
void *rd_kafka_new(int type, void *conf, char *error, size_t size);
void *rd_kafka_topic_partition_list_new(int size);
void *rd_kafka_topic_partition_list_add(void *list, const char *topic, int32_t partition);
int rd_kafka_topic_partition_list_set_offset(void *list, const char *topic, int32_t partition, int64_t offset);
int rd_kafka_assign(void *client, const void *list);
void *rd_kafka_queue_get_consumer(void *client);
ssize_t rd_kafka_consume_batch_queue(void *queue, int timeout_ms, void **messages, size_t size);
void rd_kafka_message_destroy(void *message);
enum { CONSUMER = 1, OFFSET_BEGINNING = -2 };

int main(int count, char **arguments) {
  char error[512];
  long events = atol(arguments[3]), batch = atol(arguments[4]);
  void *conf = rd_kafka_conf_new(), *partitions = rd_kafka_topic_partition_list_new(1);
  for (int i = 5; i < count; i++) {
    char *name = strsep(&arguments[i], "=");
    if (rd_kafka_conf_set(conf, name, arguments[i], error, sizeof error)) return fputs(error, stderr), 1;
  }
  void *client = rd_kafka_new(CONSUMER, conf, error, sizeof error), **messages = calloc(batch, sizeof(void *));
  if (!client) return fputs(error, stderr), 1;
  for (char *topic; (topic = strsep(&arguments[1], ","));) {
    for (int number = 0; number < atoi(arguments[2]); number++) {
      rd_kafka_topic_partition_list_add(partitions, topic, number);
      rd_kafka_topic_partition_list_set_offset(partitions, topic, number, OFFSET_BEGINNING);
    }
  }
  rd_kafka_assign(client, partitions);
  void *queue = rd_kafka_queue_get_consumer(client);
  for (long read = 0; read < events;) {
    ssize_t taken = rd_kafka_consume_batch_queue(queue, 100, messages, batch);
    if (taken < 0) return 1;
    for (ssize_t i = 0; i < taken; i++) rd_kafka_message_destroy(messages[i]);
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    printf("mark %ld.%09ld %ld\n", (long)now.tv_sec, now.tv_nsec, read += taken);
  }
  return 0;
}
