// Joins the panels to the cluster. Each panel sets itself up and returns its update function.

import { activityPanel } from "./activity.js";
import { cachesPanel } from "./caches.js";
import { cataloguePanel } from "./catalogue.js";
import { Cluster } from "./cluster.js";
import { deliverForm } from "./deliver.js";
import { deliveriesPanel } from "./deliveries.js";
import { masthead } from "./masthead.js";
import { nodesPanel } from "./nodes.js";
import { placeForm } from "./place.js";
import { readsPanel } from "./reads.js";
import { sitesPanel } from "./sites.js";
import { trafficPanel } from "./traffic.js";
import { upkeepPanel } from "./upkeep.js";
import { uploadForm } from "./upload.js";

const cluster = new Cluster(() => {
  updateMasthead();
  if (cluster.status) updates.forEach((update) => update());
});
const updateMasthead = masthead(cluster);
const deliveries = deliveriesPanel(cluster);
const updates = [
  nodesPanel(cluster),
  sitesPanel(cluster),
  upkeepPanel(cluster),
  activityPanel(cluster),
  trafficPanel(cluster),
  cachesPanel(cluster),
  readsPanel(cluster),
  cataloguePanel(cluster),
  deliveries.update,
  placeForm(cluster),
  deliverForm(cluster, deliveries.choose),
];
uploadForm(cluster);
cluster.refresh();
