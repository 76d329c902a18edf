/** The three answers that must be legible from across the room. */

import { clock, counted, duration, size } from "./format.js";
import { fieldChannels, recorders } from "./store.js";

/** @import {State, Status} from "./types.js" */
/**
 * @typedef {object} Verdict
 * @property {"good" | "warn" | "bad" | "live" | "idle"} tone
 * @property {string} headline
 * @property {string} detail
 */

/** @type {(tone: Verdict["tone"], headline: string, detail: string) => Verdict} */
const verdict = (tone, headline, detail) => ({ tone, headline, detail });

export const UNKNOWN = verdict("idle", "Unknown", "No data");

/** @param {Status} status */
export function sensors({ bad, health }) {
  const total = fieldChannels().length;
  if (bad.length) return verdict("bad", `${bad.length} of ${total} bad`, bad.join(", "));
  if (health.length) {
    const names = health.map(({ channel }) => channel).join(", ");
    return verdict("warn", counted(health.length, "warning"), names);
  }
  return verdict("good", `All ${total} good`, "No channel is masked");
}

/**
 * @param {Status} status
 * @param {State} state
 */
export function cleaning({ calibrating, calibration, behind, shielding_db }, { stages }) {
  if (calibrating?.state === "collecting") {
    const left = Math.ceil(calibrating.remaining_s);
    return verdict("warn", `${left} s left`, "Calibrating: room empty");
  }
  if (calibrating?.state === "learning") return verdict("warn", "Calibrating", "Learning the room");
  const late = behind.filter((name) => name !== "learner");
  if (late.length) return verdict("bad", "Falling behind", `${late.join(", ")}; raw is whole`);
  const chain = stages.join(" › ");
  if (stages.every((name) => name === "filter")) {
    return verdict(
      "warn",
      calibration ? "Not cleaning" : "Not calibrated",
      chain && "Only the filter runs",
    );
  }
  if (shielding_db === null) return verdict("idle", "Starting", chain);
  const headline = `${Math.round(shielding_db)} dB removed`;
  if (shielding_db < -1) return verdict("bad", "Adding noise", "Calibrate again");
  if (!calibration) return verdict("warn", headline, `Not calibrated · ${chain}`);
  return verdict("good", headline, `2–100 Hz · ${chain}`);
}

/** @param {State} state */
export function recording({ status, recording: { starting, problem, free_bytes } }) {
  const [first, ...others] = recorders();
  if (first) {
    const space = first.free_bytes == null ? "" : `${size(first.free_bytes)} free`;
    const time = first.free_s == null ? "" : ` (${duration(first.free_s)})`;
    const names = [first, ...others].map(({ name }) => name).join(", ");
    const more = others.length ? ` +${others.length}` : "";
    const detail = [space + time, names].filter(Boolean).join(" · ");
    const headline = `REC ${clock(first.seconds ?? 0)}${more}`;
    const alarm = [first, ...others].find((recorder) => recorder.problem)?.problem;
    return alarm ? verdict("bad", headline, alarm) : verdict("live", headline, detail);
  }
  if (starting) return verdict("warn", "Starting…", "Not recording yet");
  if (problem) return verdict("bad", "Recording failed", problem);
  const missing = status?.missing_recorders.join(", ");
  if (missing) return verdict("bad", "Recording failed", `${missing} fell silent. Record again.`);
  return verdict("idle", "Not recording", free_bytes === null ? "" : `${size(free_bytes)} free`);
}
