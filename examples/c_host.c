/* A host for a native FMI 2 FMU of dragfree, in C alone.

   c_host LIBRARY GUID PERIOD FIRST_INPUT INPUTS FIRST_OUTPUT OUTPUTS inputs.bin outputs.bin

   The inputs have consecutive value references, and so have the outputs; modelDescription.xml
   gives them. Both files hold one row of doubles for each period. Every 1000 periods the run
   moves to a new instance through a serialised state, as a checkpoint would. */

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "fmi2FunctionTypes.h"

#ifdef _WIN32
#include <windows.h>
#define dlopen(path, flags) LoadLibraryA(path)
#define dlsym(library, name) GetProcAddress(library, name)
#define dlclose(library) FreeLibrary(library)
#else
#include <dlfcn.h>
#endif

#define FMI(name) ((fmi2##name##TYPE *)dlsym(library, "fmi2" #name))
#define CALL(name, ...) require(FMI(name)(__VA_ARGS__) == fmi2OK, #name)

static void *library;

static void require(int success, const char *what) {
    if (success) return;
    fprintf(stderr, "%s failed\n", what);
    exit(1);
}

static void print_log(fmi2ComponentEnvironment environment, fmi2String name, fmi2Status status,
                      fmi2String category, fmi2String format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
}

static fmi2Component start(const char *guid) {
    static const fmi2CallbackFunctions callbacks = {print_log, calloc, free, NULL, NULL};
    fmi2Component fmu = FMI(Instantiate)("fmu", fmi2CoSimulation, guid, "", &callbacks, 0, 0);
    require(fmu != NULL, "Instantiate");
    CALL(SetupExperiment, fmu, fmi2False, 0, 0, fmi2False, 0);
    CALL(EnterInitializationMode, fmu);
    CALL(ExitInitializationMode, fmu);
    return fmu;
}

static fmi2Component move_to_new_instance(fmi2Component old, const char *guid) {
    fmi2FMUstate state = NULL;
    size_t size;
    CALL(GetFMUstate, old, &state);
    CALL(SerializedFMUstateSize, old, state, &size);
    fmi2Byte *bytes = malloc(size);
    CALL(SerializeFMUstate, old, state, bytes, size);
    CALL(FreeFMUstate, old, &state);
    FMI(FreeInstance)(old);

    fmi2Component fmu = start(guid);
    CALL(DeSerializeFMUstate, fmu, bytes, size, &state);
    CALL(SetFMUstate, fmu, state);
    CALL(FreeFMUstate, fmu, &state);
    free(bytes);
    return fmu;
}

static fmi2ValueReference *consecutive(int first, size_t count) {
    fmi2ValueReference *references = calloc(count, sizeof *references);
    for (size_t k = 0; k < count; k++) references[k] = first + k;
    return references;
}

int main(int argc, char **argv) {
    require(argc == 10, "reading the nine arguments");
    library = dlopen(argv[1], RTLD_NOW);
    require(library != NULL, "loading the library");
    const char *guid = argv[2];
    double period = atof(argv[3]);
    size_t input_count = atoi(argv[5]), output_count = atoi(argv[7]);
    fmi2ValueReference *inputs = consecutive(atoi(argv[4]), input_count);
    fmi2ValueReference *outputs = consecutive(atoi(argv[6]), output_count);
    double *row = calloc(input_count + output_count, sizeof *row), *result = row + input_count;
    FILE *source = fopen(argv[8], "rb"), *sink = fopen(argv[9], "wb");
    require(source && sink, "opening the files");

    fmi2Component fmu = start(guid);
    for (long k = 0; fread(row, sizeof *row, input_count, source) == input_count; k++) {
        if (k % 1000 == 999) fmu = move_to_new_instance(fmu, guid);
        CALL(GetReal, fmu, outputs, output_count, result);
        fwrite(result, sizeof *result, output_count, sink);
        CALL(SetReal, fmu, inputs, input_count, row);
        CALL(DoStep, fmu, k * period, period, fmi2True);
    }
    CALL(Terminate, fmu);
    FMI(FreeInstance)(fmu);

    fclose(source);
    require(fclose(sink) == 0, "writing the outputs");
    free(row);
    free(inputs);
    free(outputs);
    dlclose(library);
    return 0;
}
