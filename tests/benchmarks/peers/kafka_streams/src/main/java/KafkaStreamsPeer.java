import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.File;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.time.Instant;
import java.util.Arrays;
import java.util.HashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.Properties;
import java.util.concurrent.CopyOnWriteArrayList;
import java.util.concurrent.atomic.AtomicLong;
import org.apache.datasketches.frequencies.ErrorType;
import org.apache.datasketches.frequencies.ItemsSketch;
import org.apache.datasketches.hll.HllSketch;
import org.apache.datasketches.hll.TgtHllType;
import org.apache.datasketches.hll.Union;
import org.apache.datasketches.kll.KllFloatsSketch;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.processor.api.FixedKeyRecord;

/**
 * Kafka Streams with Jackson or Avro, and DataSketches, at its fastest: no state store and no repartition. Each stream
 * thread keeps its own sketches in memory, and they are merged at the end. Arguments: threads, job file.
 */
public final class KafkaStreamsPeer {
  private static final ObjectMapper JSON = new ObjectMapper();
  private static final long MARK_EVERY_MS = 50;

  private record Sketches(HllSketch users, ItemsSketch<String> paths, KllFloatsSketch latencies) {
    Sketches(JsonNode job) {
      this(
          new HllSketch(job.get("hll_lg_k").asInt(), TgtHllType.HLL_8),
          new ItemsSketch<>(1 << job.get("frequent_lg_size").asInt()),
          KllFloatsSketch.newHeapInstance(job.get("kll_k").asInt()));
    }

    Sketches merge(Sketches other) {
      Union union = new Union(users.getLgConfigK());
      union.update(users);
      union.update(other.users);
      latencies.merge(other.latencies);
      return new Sketches(union.getResult(), paths.merge(other.paths), latencies);
    }

    Map<String, Object> answer(JsonNode job) {
      Map<String, Long> top = new HashMap<>();
      Arrays.stream(paths.getFrequentItems(ErrorType.NO_FALSE_NEGATIVES))
          .limit(job.get("top_k").asInt())
          .forEach(row -> top.put(row.getItem(), row.getEstimate()));
      Map<String, Float> percentiles = new HashMap<>();
      job.get("percentiles").forEach(p -> percentiles.put(p.asText(), latencies.getQuantile(p.asDouble() / 100)));
      return Map.of("distinct", users.getEstimate(), "top", top, "percentiles", percentiles);
    }
  }

  /** One stream thread's state: its sketches by pane and key. Without windows there is one pane. */
  private record Worker(
      JsonNode job, Events.Reader reader, long paneMs, Map<Long, Map<String, Sketches>> panes, AtomicLong events) {
    Worker(JsonNode job) {
      this(job, Events.readerFor(job), Events.isNested(job) ? 60_000 : Long.MAX_VALUE, new HashMap<>(), new AtomicLong());
    }

    void update(FixedKeyRecord<byte[], byte[]> record) {
      Events.Event event;
      try {
        event = reader.read(record.value());
      } catch (IOException error) {
        throw new UncheckedIOException(error);
      }
      Sketches sketches = panes.computeIfAbsent(record.timestamp() / paneMs, pane -> new HashMap<>())
          .computeIfAbsent(event.service, key -> new Sketches(job));
      sketches.users.update(event.user);
      sketches.paths.update(event.path, event.bytes);
      sketches.latencies.update(event.latency_ms);
      events.setRelease(events.getPlain() + 1);
    }
  }

  public static void main(String[] arguments) throws IOException, InterruptedException {
    JsonNode job = JSON.readTree(new File(arguments[1]));
    List<Worker> workers = new CopyOnWriteArrayList<>();
    ThreadLocal<Worker> worker = ThreadLocal.withInitial(() -> {
      Worker added = new Worker(job);
      workers.add(added);
      return added;
    });
    StreamsBuilder builder = new StreamsBuilder();
    builder.stream(job.get("topics").get(0).asText(), Consumed.with(Serdes.ByteArray(), Serdes.ByteArray()))
        .processValues(() -> record -> worker.get().update(record));

    try (KafkaStreams streams = new KafkaStreams(builder.build(), properties(job, arguments[0]))) {
      streams.start();
      while (mark(workers) < job.get("events").asLong()) {
        if (streams.state() == KafkaStreams.State.ERROR) {
          throw new IllegalStateException("The stream threads have died");
        }
        Thread.sleep(MARK_EVERY_MS);
      }
    }
    mark(workers);

    Map<String, Sketches> merged = new HashMap<>();
    workers.stream().flatMap(each -> each.panes.values().stream())
        .forEach(pane -> pane.forEach((key, sketches) -> merged.merge(key, sketches, Sketches::merge)));
    Map<String, Object> answers = new HashMap<>();
    merged.forEach((key, sketches) -> answers.put(key, sketches.answer(job)));
    JSON.writeValue(new File(job.get("folder").asText(), "answers.json"), answers);
  }

  private static long mark(List<Worker> workers) {
    long events = workers.stream().mapToLong(each -> each.events.get()).sum();
    Instant now = Instant.now();
    System.out.println(String.format(Locale.ROOT, "mark %d.%09d %d", now.getEpochSecond(), now.getNano(), events));
    return events;
  }

  private static Properties properties(JsonNode job, String threads) {
    Properties properties = new Properties();
    job.get("kafka").properties().forEach(entry -> properties.put(entry.getKey(), entry.getValue().asText()));
    properties.put(StreamsConfig.APPLICATION_ID_CONFIG, properties.remove("group.id"));
    properties.put(StreamsConfig.NUM_STREAM_THREADS_CONFIG, threads);
    properties.put(StreamsConfig.COMMIT_INTERVAL_MS_CONFIG, job.get("commit_every_s").asLong() * 1000);
    properties.put(StreamsConfig.STATE_DIR_CONFIG, new File(job.get("folder").asText(), "state").getPath());
    // Nothing here joins streams, so no partition need wait for another, or be paused after every poll.
    properties.put(StreamsConfig.MAX_TASK_IDLE_MS_CONFIG, StreamsConfig.MAX_TASK_IDLE_MS_DISABLED);
    properties.put(StreamsConfig.BUFFERED_RECORDS_PER_PARTITION_CONFIG, 2 * job.get("batch_records").asInt());
    return properties;
  }
}
