/* Uses every name of the C header as released at ef272f4, for an export named "loop". */
#include <stddef.h>

#include "loop.h"

int main(void) {
    loop_state state;
    loop_output out;
    loop_real y[LOOP_OUTPUTS] = {1}, applied[LOOP_INPUTS] = {0}, estimate[LOOP_STATES] = {0};
    loop_real noise[LOOP_NOISES + 1] = {0}, secret[LOOP_SECRETS + 1] = {0};
    int t, alarms = 0;

    if (loop_init(&state, estimate, secret) != 0) return 1;
    for (t = 0; t < 2000 && !state.detected; t++) {
        if (loop_step(&state, y, t ? applied : NULL, NULL, noise, &out) != 0) return 2;
        applied[0] = out.u[0];
        alarms += out.alarm + out.missing;
    }
    if (!out.detected || alarms > t || out.statistic < 0 || out.matched_statistic < 0) return 3;
    if (state.time != (uint64_t)t || state.missed || !state.has_commanded) return 4;
    if (state.commanded[0] != out.u[0] || state.added[0] != 0 || state.generator[0] != 0) return 5;
    if (state.estimate[0] + state.carry[0] + state.matched[0] == 0) return 6;
    if (state.alarm_times[state.next_alarm] > state.time) return 7;
    return loop_reset(&state, NULL, secret);
}
