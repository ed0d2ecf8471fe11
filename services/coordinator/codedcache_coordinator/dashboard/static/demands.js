// Made-up requests, as `codedcache deliver --demand` makes them.

import { homeOf, rowOf } from "./catalogue.js";

const byHome = (files) => [...Map.groupBy(files, homeOf).values()];

/** Each takes the files in the order of their slots, and gives those to ask for in turn. */
const DEMANDS = {
  balanced: (files) => byHome(files)
    .flatMap((home) => home.map((file, turn) => ({ file, turn })))
    .sort((one, other) => one.turn - other.turn || compareHomes(one.file, other.file))
    .map(({ file }) => file),
  "one-server": (files) =>
    byHome(files).reduce((most, home) => (home.length > most.length ? home : most)),
  "same-file": (files) => files.slice(0, 1),
  random: (files) => files
    .map((file) => ({ file, rank: Math.random() }))
    .sort((one, other) => one.rank - other.rank)
    .map(({ file }) => file),
};

/** A file for each user, out of at least one. They differ as far as the demand lets them. */
export function makeRequests(files, users, demand) {
  const ordered = files.toSorted((one, other) =>
    rowOf(one) - rowOf(other) || compareHomes(one, other));
  const chosen = DEMANDS[demand](ordered);
  return Array.from({ length: users }, (_, index) => chosen[index % chosen.length]);
}

function compareHomes(one, other) {
  return homeOf(one).charCodeAt(0) - homeOf(other).charCodeAt(0);
}
