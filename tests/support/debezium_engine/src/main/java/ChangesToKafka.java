import io.debezium.engine.ChangeEvent;
import io.debezium.engine.DebeziumEngine;
import io.debezium.engine.DebeziumEngine.RecordCommitter;
import io.debezium.engine.format.Json;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.Properties;
import java.util.concurrent.ExecutionException;
import java.util.concurrent.Future;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.Producer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringSerializer;

/**
 * Runs Debezium's embedded engine, and writes its records to Kafka with their keys and tombstones, as Kafka Connect
 * would. The arguments are the engine's properties file and the brokers' address. SIGTERM stores the offsets.
 */
public final class ChangesToKafka {
  public static void main(String[] arguments) throws IOException {
    var properties = new Properties();
    try (var file = Files.newBufferedReader(Path.of(arguments[0]))) {
      properties.load(file);
    }
    var messageTopic = properties.getProperty("topic.prefix") + ".message";
    Map<String, Object> client = Map.of("bootstrap.servers", arguments[1]);
    var producer = new KafkaProducer<>(client, new StringSerializer(), new StringSerializer());
    var engine = DebeziumEngine.create(Json.class)
        .using(properties)
        .notifying((changes, committer) -> deliver(changes, committer, producer, messageTopic))
        .using((success, message, error) -> {
          if (!success) {
            System.err.println(message);
            if (error != null) {
              error.printStackTrace();
            }
            Runtime.getRuntime().halt(1);
          }
        })
        .build();
    Runtime.getRuntime().addShutdownHook(new Thread(() -> {
      try {
        engine.close();
      } catch (IOException error) {
        throw new UncheckedIOException(error);
      }
    }));
    engine.run();
  }

  /** Writes a batch. A logical decoding message is printed instead, once Kafka has all that came before it. */
  private static void deliver(
      List<ChangeEvent<String, String>> changes,
      RecordCommitter<ChangeEvent<String, String>> committer,
      Producer<String, String> producer,
      String messageTopic)
      throws InterruptedException {
    var receipts = new ArrayList<Future<?>>();
    var messages = new ArrayList<String>();
    for (var change : changes) {
      if (change.destination().equals(messageTopic)) {
        messages.add(change.key());
      } else {
        receipts.add(producer.send(new ProducerRecord<>(change.destination(), change.key(), change.value())));
      }
    }
    try {
      for (var receipt : receipts) {
        receipt.get();
      }
    } catch (ExecutionException error) {
      throw new IllegalStateException("A change did not reach Kafka", error);
    }
    for (var change : changes) {
      committer.markProcessed(change);
    }
    committer.markBatchFinished();
    messages.forEach(key -> System.out.println("Delivered all before " + key));
  }
}
