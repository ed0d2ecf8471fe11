// The files, by row and server.

import { byId, bytes, element, empty, fileName, rowHeading, table } from "./dom.js";
import { Pager } from "./pager.js";

const PAGE = 12;

export const homeOf = (file) => file.slot[0];
export const rowOf = (file) => Number(file.slot.slice(1));

/** A test of whether a file's name holds the text or its slot is the text, in any letter case. */
export function matching(text) {
  const sought = text.trim().toLowerCase();
  return (file) => file.name.toLowerCase().includes(sought) || file.slot.toLowerCase() === sought;
}

export function cataloguePanel(cluster) {
  const filter = byId("catalogue-filter");
  const pager = new Pager(byId("rows"), "rows", PAGE, draw);
  let listed;
  let rows = [];

  function show(page) {
    const matches = matching(filter.value);
    pager.show(rows.filter(([, files]) => files.some(matches)), page);
  }

  function draw(page) {
    if (!rows.length) return empty("The catalogue is empty. Upload some files to begin.");
    if (!page.length) return empty("No file has such a name or slot.");
    const { store, nodes } = cluster.status;
    const servers = nodes.slice(0, store.data_servers).map((node) => node.name);
    const striped = store.layout === "striped";
    const homes = striped ? ["R"] : servers;
    const headings = striped
      ? [`Striped over ${servers.join(", ")}`]
      : servers.map((server) => `Server ${server}`);
    const marked = filter.value.trim() ? matching(filter.value) : () => false;
    byId("rows").style.setProperty("--homes", homes.length);
    return table("Files by row and server", ["Row", ...headings], page.map(([row, files]) =>
      element("tr", {}, rowHeading(row),
        homes.map((home) => cell(files.find((file) => homeOf(file) === home), marked)))));
  }

  filter.oninput = () => show(0);
  return () => {
    if (cluster.files === listed) return;
    listed = cluster.files;
    rows = [...Map.groupBy(listed, rowOf)].sort(([one], [other]) => one - other);
    show();
  };
}

function cell(file, marked) {
  if (!file) return element("td", { class: "quiet" }, "—");
  const name = fileName(file.name);
  return element("td", { title: `Slot ${file.slot}` },
    marked(file) ? element("mark", {}, name) : name, " ",
    element("span", { class: "hint" }, bytes(file.size)));
}
