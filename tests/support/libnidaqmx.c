/* A stand-in for NI's library: just enough to create a task, read a ramp and release it.
   Input k reads k + 1 tenths of a volt, plus a microvolt for each sample so far. */
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static int inputs, reads;
static long position;
static double rate;

static int text(const char *value, char *out, unsigned size) {
    if (!size) return strlen(value) + 1;
    snprintf(out, size, "%s", value);
    return 0;
}

int DAQmxGetSystemInfoAttribute(int attribute, unsigned *value) { *value = 26; return 0; }
int DAQmxGetExtendedErrorInfo(char *out, unsigned size) { return text("Stand-in.", out, size); }
int DAQmxCreateTask(const char *name, void **task) { *task = &inputs; inputs = 0; return 0; }
int DAQmxGetTaskAttribute(void *task, int id, char *out, unsigned size) { return text("t", out, size); }
int DAQmxCreateAIVoltageChan(void *task) { inputs++; return 0; }
int DAQmxCfgSampClkTiming(void *task, const char *source, double hz) { rate = hz; return 0; }
int DAQmxStartTask(void *task) { return 0; }
int DAQmxStopTask(void *task) { return 0; }
int DAQmxClearTask(void *task) { fputs("task cleared\n", stderr); return 0; }

int DAQmxGetTimingAttribute(void *task, int attribute, double *value) {
    *value = attribute == 0x1344 ? rate : 80e6 / 1121;
    return 0;
}

int DAQmxGetTimingAttributeEx(void *task, const char *module, int attribute, double *value) {
    return DAQmxGetTimingAttribute(task, attribute, value);
}

/* Every other read times out with half its samples, packed at the front. */
int DAQmxReadAnalogF64(void *task, int wanted, double timeout, int fill, double *out,
                       unsigned size, int *count) {
    *count = reads++ % 2 ? wanted / 2 : wanted;
    for (int k = 0; k < inputs; k++)
        for (int n = 0; n < *count; n++) out[k * *count + n] = 0.1 * (k + 1) + 1e-6 * (position + n);
    position += *count;
    usleep(1e6 * *count / rate);
    return *count < wanted ? -200284 : 0;
}
