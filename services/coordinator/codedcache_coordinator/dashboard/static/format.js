// Numbers as text, in the forms that the command line uses.

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

/** About three digits in binary units, such as "1.50 GiB". */
export function size(bytes) {
  let power = 0;
  while (Math.round(bytes) >= 1024 && power < UNITS.length - 1) {
    bytes /= 1024;
    power += 1;
  }
  const decimals = power ? (bytes < 9.995) + (bytes < 99.95) : 0;
  return `${bytes.toFixed(decimals)} ${UNITS[power]}`;
}

export const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 }).format;
export const count = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;
export const load = (files) => files.toFixed(3);
export const percent = (share) => `${Math.round(100 * share)}%`;
export const seconds = (time) => `${time.toFixed(time < 10 ? 2 : 0)} s`;
