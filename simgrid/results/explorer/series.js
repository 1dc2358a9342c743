// The study's data: its clock, and the series that packing.py has packed.
"use strict";

const study = JSON.parse(document.getElementById("study").textContent);
const MISSING = -32768;
const unpacked = new Map();
let packed;

/** The bytes of one series. */
async function inflate(first, size) {
  packed ??= atob(document.getElementById("packed").textContent);
  const bytes = new Uint8Array(size);
  for (let k = 0; k < size; k++) bytes[k] = packed.charCodeAt(first + k);
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

/** A series in counts of its resolution. An Int16Array wraps around as numpy's int16 does. */
async function unpack(number, length) {
  const [first, size, , earlier, gain] = study.series[number];
  await null; // a long chain of earlier series must not deepen the stack
  const [bytes, other] = await Promise.all([size && inflate(first, size), earlier >= 0 && countsOf(earlier, length)]);
  const counts = new Int16Array(length);
  for (let k = 0; k < length; k++) {
    const folded = bytes ? bytes[k] | (bytes[length + k] << 8) : 0;
    const otherChange = other ? ((other[k] - (k && other[k - 1])) << 16) >> 16 : 0;
    counts[k] = (k && counts[k - 1]) + ((folded >> 1) ^ -(folded & 1)) + ((gain * otherChange + 128) >> 8);
  }
  return counts;
}

function countsOf(number, length) {
  if (!unpacked.has(number)) unpacked.set(number, unpack(number, length));
  return unpacked.get(number);
}

/** One run's series of a panel. `at` gives null where the run has no value. */
async function seriesOf(panel, run) {
  const number = panel.series[run];
  if (number < 0) return { counts: [], at: () => null };
  const counts = await countsOf(number, study.runs[run].intervals);
  const perUnit = Number((1 / study.series[number][2]).toPrecision(1));
  return { counts, at: (k) => (k < counts.length && counts[k] !== MISSING ? counts[k] / perUnit : null) };
}

/** The intervals to draw from `first` up to `end`: all, or the lowest and highest of each of `bins` groups. */
function thinned(counts, first, end, bins) {
  end = Math.min(end, counts.length);
  const width = end - first > 2 * bins ? Math.ceil((end - first) / bins) : 1;
  const kept = [];
  for (let start = first; start < end; start += width) {
    let low = start, high = start;
    for (let k = start + 1; k < Math.min(start + width, end); k++) {
      if (counts[k] === MISSING) continue;
      if (counts[k] < counts[low] || counts[low] === MISSING) low = k;
      if (counts[k] > counts[high]) high = k;
    }
    kept.push(...(low === high ? [low] : [Math.min(low, high), Math.max(low, high)]));
  }
  return kept;
}

/** An interval's local start as text, which keeps the browser's own time zone out of it. */
function clockOf(interval) {
  const { start_s, step_s, changes } = study.time;
  const shift_s = changes.reduce((sum, [from, jump_s]) => sum + (interval >= from ? jump_s : 0), 0);
  return new Date(1000 * (start_s + interval * step_s + shift_s)).toISOString().slice(0, 19);
}

/** The interval that a local time such as "2025-06-01 12:30" falls in, or the nearest. */
function intervalAt(clock) {
  const [year, month = 1, day = 1, hour = 0, minute = 0, second = 0] = clock.split(/[-T :]/).map(Number);
  const { start_s, step_s, count, changes } = study.time;
  let interval = (Date.UTC(year, month - 1, day, hour, minute, second) / 1000 - start_s) / step_s;
  for (const [from, jump_s] of changes) if (interval >= from) interval -= jump_s / step_s;
  return Math.max(0, Math.min(count - 1, Math.floor(interval)));
}
