/**
 * What the viewer's server sends. The daemon's status is described in docs/protocol.md.
 *
 * @typedef {object} Channel
 * @property {string} name
 * @property {"primary" | "reference" | "trigger" | "aux"} kind
 * @property {string} unit
 *
 * @typedef {object} Site One sensor on the map, where the helmet is the unit circle.
 * @property {number} x
 * @property {number} y
 * @property {string[]} channels Its axes.
 *
 * @typedef {object} Helmet
 * @property {Site[]} sites
 * @property {string[]} others References, and sensors without a position.
 * @property {number} radius Of a sensor's disc.
 * @property {boolean} oriented Whether the nose is known to be at the top.
 *
 * @typedef {object} Rig
 * @property {string} run
 * @property {number} rate
 * @property {boolean} operator
 * @property {Record<string, number>} delays By stream, in seconds.
 * @property {Channel[]} channels
 * @property {Helmet | null} helmet
 *
 * @typedef {object} Recorder
 * @property {string} name
 * @property {number | null} [seconds]
 * @property {number | null} [free_bytes]
 * @property {number | null} [free_s]
 * @property {string | null} [problem]
 *
 * @typedef {object} Calibrating
 * @property {number} id
 * @property {"collecting" | "learning" | "done" | "failed"} state
 * @property {number} remaining_s
 * @property {string | null} error
 * @property {boolean} [cancelled]
 *
 * @typedef {object} Status
 * @property {string} source
 * @property {number} rate
 * @property {Record<string, {delay: number, behind_s: number}>} streams
 * @property {string[]} behind
 * @property {number} gaps
 * @property {number} lost
 * @property {string[]} bad
 * @property {{channel: string}[]} health
 * @property {{age_s: number} | null} calibration
 * @property {Calibrating | null} calibrating
 * @property {boolean} [can_undo_calibration]
 * @property {Record<string, string>} aside
 * @property {number | null} shielding_db
 * @property {Recorder[]} recorders
 * @property {string[]} missing_recorders
 * @property {string[]} warnings
 *
 * @typedef {object} State
 * @property {string} address
 * @property {{title: string, detail: string} | null} trouble Why no data are coming.
 * @property {boolean} answering Whether the daemon does, even if its device is silent.
 * @property {string | null} run
 * @property {Status | null} status
 * @property {string[]} stages Those of the cleaned stream that are not skipped, as labels.
 * @property {{folder: string, free_bytes: number | null, starting: boolean,
 *   problem: string | null}} recording
 *
 * @typedef {object} Mark An event, as it is drawn among the traces.
 * @property {"trigger" | "marker" | "gap" | "burst"} kind
 * @property {number} sample
 * @property {number} samples
 * @property {string} label
 * @property {string | null} stream
 */

export {};
