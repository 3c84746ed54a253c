/* Calls one signature of a SavedModel through TensorFlow's C library. README.md says how to build it.
 *
 *   call_model export/critic/4000 serving_default observations=1x3:1,0,0 actions=1x1:0.5 num_steps=16
 *
 * An input is name=shape:values, or name=value for a scalar. Each output is printed on a line.
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tensorflow/c/c_api.h"

enum { MOST = 16 }; /* Inputs, outputs and dimensions. */
/* Field numbers in tensorflow/core/protobuf/meta_graph.proto. */
enum { SIGNATURES = 5, INPUTS = 1, OUTPUTS = 2, KEY = 1, VALUE = 2, TENSOR_NAME = 1 };

typedef struct { const uint8_t *at, *end; } Bytes;

static void require(int condition, const char *problem, const char *detail) {
  if (condition) return;
  fprintf(stderr, "Error: %s%s\n", problem, detail);
  exit(2);
}

static uint64_t varint(Bytes *bytes) {
  uint64_t value = 0;
  for (int shift = 0; bytes->at < bytes->end && shift < 64; shift += 7) {
    value |= (uint64_t)(*bytes->at & 127) << shift;
    if (*bytes->at++ < 128) break;
  }
  return value;
}

/* The next string or message of this number in a protocol buffer. Its `at` is NULL at the end. */
static Bytes next_field(Bytes *message, uint64_t number) {
  while (message->at < message->end) {
    uint64_t tag = varint(message), size = varint(message);
    if ((tag & 7) != 2) continue; /* The other fields of these messages are varints. */
    Bytes field = {message->at, message->at + size};
    message->at = field.end;
    if (tag >> 3 == number) return field;
  }
  return (Bytes){NULL, NULL};
}

static Bytes field(Bytes message, uint64_t number) { return next_field(&message, number); }

static char *text(Bytes bytes) { return strndup((const char *)bytes.at, bytes.end - bytes.at); }

/* The value under `key` in a map field. */
static Bytes look_up(Bytes message, uint64_t number, const char *key) {
  for (Bytes entry; (entry = next_field(&message, number)).at;) {
    Bytes name = field(entry, KEY);
    size_t length = name.end - name.at;
    if (length == strlen(key) && !memcmp(name.at, key, length)) return field(entry, VALUE);
  }
  require(0, "the model has nothing named ", key);
  return message;
}

/* A signature names each tensor as operation:index. */
static TF_Output tensor_of(TF_Graph *graph, Bytes info) {
  char *name = text(field(info, TENSOR_NAME)), *colon = strrchr(name, ':');
  *colon = 0;
  TF_Output tensor = {TF_GraphOperationByName(graph, name), atoi(colon + 1)};
  free(name);
  return tensor;
}

static TF_Tensor *parse_tensor(const char *name, char *at, TF_DataType type) {
  int64_t shape[MOST], count = 1;
  int rank = 0;
  for (; strchr(at, ':') && rank < MOST; at++) {
    count *= shape[rank++] = strtol(at, &at, 10);
    require(count >= 0 && count < 1 << 24 && (*at == 'x' || *at == ':'), "bad shape for ", name);
  }
  TF_Tensor *tensor = TF_AllocateTensor(type, shape, rank, count * TF_DataTypeSize(type));
  void *data = TF_TensorData(tensor);
  for (int64_t i = 0; i < count; i++) {
    char *start = at + (i && *at == ',');
    double value = strtod(start, &at);
    require(at > start, "too few numbers for ", name);
    if (type == TF_FLOAT) ((float *)data)[i] = value;
    else if (type == TF_INT32) ((int32_t *)data)[i] = value;
    else ((uint8_t *)data)[i] = value;
  }
  require(!*at, "too many numbers for ", name);
  return tensor;
}

int main(int argc, char **argv) {
  require(argc > 3 && argc < MOST, "usage: call_model FOLDER SIGNATURE name=shape:values ...", "");
  TF_Status *status = TF_NewStatus();
  TF_Graph *graph = TF_NewGraph();
  TF_Buffer *about = TF_NewBuffer();
  const char *tag = "serve";
  TF_Session *session = TF_LoadSessionFromSavedModel(
      TF_NewSessionOptions(), NULL, argv[1], &tag, 1, graph, about, status);
  require(TF_GetCode(status) == TF_OK, "", TF_Message(status));
  const uint8_t *meta_graph = about->data;
  Bytes signature = look_up((Bytes){meta_graph, meta_graph + about->length}, SIGNATURES, argv[2]);

  TF_Output inputs[MOST], outputs[MOST];
  TF_Tensor *values[MOST], *results[MOST];
  char *names[MOST];
  int given = argc - 3, wanted = 0;
  for (int i = 0; i < given; i++) {
    char *name = argv[3 + i], *equals = strchr(name, '=');
    require(equals != NULL, "expected name=shape:values, not ", name);
    *equals = 0;
    inputs[i] = tensor_of(graph, look_up(signature, INPUTS, name));
    values[i] = parse_tensor(name, equals + 1, TF_OperationOutputType(inputs[i]));
  }
  for (Bytes entry; wanted < MOST && (entry = next_field(&signature, OUTPUTS)).at; wanted++) {
    names[wanted] = text(field(entry, KEY));
    outputs[wanted] = tensor_of(graph, field(entry, VALUE));
  }

  TF_SessionRun(
      session, NULL, inputs, values, given, outputs, results, wanted, NULL, 0, NULL, status);
  require(TF_GetCode(status) == TF_OK, "", TF_Message(status));
  for (int i = 0; i < wanted; i++) {
    void *data = TF_TensorData(results[i]);
    int is_float = TF_TensorType(results[i]) == TF_FLOAT; /* Or else it is `valid`, of bools. */
    printf("%s", names[i]);
    for (int64_t j = 0; j < TF_TensorElementCount(results[i]); j++)
      printf(" %.9g", is_float ? ((float *)data)[j] : ((uint8_t *)data)[j]);
    printf("\n");
  }
  TF_CloseSession(session, status);
  return 0;
}
