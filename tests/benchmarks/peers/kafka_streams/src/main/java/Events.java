import com.fasterxml.jackson.core.StreamReadFeature;
import com.fasterxml.jackson.databind.DeserializationFeature;
import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.ObjectReader;
import java.io.IOException;
import java.util.stream.Stream;
import org.apache.avro.Schema;
import org.apache.avro.generic.GenericData;
import org.apache.avro.generic.GenericDatumReader;
import org.apache.avro.generic.GenericRecord;
import org.apache.avro.io.BinaryDecoder;
import org.apache.avro.io.DecoderFactory;

/** Reads the workloads' events: flat or nested JSON, and Avro behind a schema registry's prefix. */
final class Events {
  private static final int PREFIX_BYTES = 5;

  public static final class Event {
    public String service;
    public String user;
    public String path;
    public long bytes;
    public float latency_ms;
  }

  /** Each object of a nested event has only some of these, and Jackson skips all else. */
  public static final class Part {
    public String name;
    public String id;
    public String path;
    public long bytes;
    public float duration_ms;
    public Part response;
  }

  public static final class Nested {
    public Part service;
    public Part user;
    public Part url;
    public Part http;
    public Part event;
  }

  /** One thread uses a reader. */
  interface Reader {
    Event read(byte[] value) throws IOException;
  }

  static boolean isNested(JsonNode job) {
    return job.path("format").asText().equals("nested");
  }

  static Reader readerFor(JsonNode job) {
    if (job.has("schema")) {
      return avro(new Schema.Parser().parse(job.get("schema").toString()));
    }
    ObjectReader json = new ObjectMapper().readerFor(isNested(job) ? Nested.class : Event.class)
        .with(StreamReadFeature.USE_FAST_DOUBLE_PARSER).without(DeserializationFeature.FAIL_ON_UNKNOWN_PROPERTIES);
    return isNested(job) ? value -> flat(json.readValue(value)) : json::readValue;
  }

  private static Event flat(Nested nested) {
    return event(nested.service.name, nested.user.id, nested.url.path, nested.http.response.bytes, nested.event.duration_ms);
  }

  /** The record and the decoder are reused, and Avro's fast reader is on. */
  private static Reader avro(Schema schema) {
    GenericDatumReader<GenericRecord> reader =
        new GenericDatumReader<>(schema, schema, new GenericData().setFastReaderEnabled(true));
    GenericRecord row = new GenericData.Record(schema);
    BinaryDecoder decoder = DecoderFactory.get().binaryDecoder(new byte[0], null);
    int[] at = Stream.of("service", "user", "path", "bytes", "latency_ms")
        .mapToInt(name -> schema.getField(name).pos()).toArray();
    return value -> {
      reader.read(row, DecoderFactory.get().binaryDecoder(value, PREFIX_BYTES, value.length - PREFIX_BYTES, decoder));
      return event(row.get(at[0]).toString(), row.get(at[1]).toString(), row.get(at[2]).toString(),
          (Long) row.get(at[3]), ((Double) row.get(at[4])).floatValue());
    };
  }

  private static Event event(String service, String user, String path, long bytes, float latencyMs) {
    Event event = new Event();
    event.service = service;
    event.user = user;
    event.path = path;
    event.bytes = bytes;
    event.latency_ms = latencyMs;
    return event;
  }
}
