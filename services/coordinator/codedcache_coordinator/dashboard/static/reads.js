// The files that are read the most, and the pinned ones with how much of each has arrived.

import { byId, bytes, element, empty, fileName, fill, hint, table, whenChanged } from "./dom.js";
import { size } from "./format.js";

export function readsPanel(cluster) {
  const show = whenChanged((files, pins) => fill(byId("read-list"),
    files.length
      ? table("The most read files", ["File", "Size", "Reads lately"], files.map(line))
      : empty("Nothing has been read yet. The caches follow what is."),
    pins.map(describePin)));
  return () => show(cluster.mostRead, cluster.status.pins);
}

function line(file) {
  return element("tr", {},
    element("td", {}, fileName(file.name)),
    element("td", {}, bytes(file.size)),
    element("td", {}, file.reads.toFixed(1)));
}

function describePin({ name, files, size: total, arrived_bytes: arrived, fits }) {
  let state = `${size(arrived)} of ${size(total)} arrived`;
  if (arrived === total) state = files ? "arrived" : "no file has such a name yet";
  return hint("Pinned: ", fileName(name), ` · ${state}`, !fits && " · too large for the caches");
}
