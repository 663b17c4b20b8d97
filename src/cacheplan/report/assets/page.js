"use strict";

const page = JSON.parse(document.getElementById("data").textContent);
const selector = document.getElementById("cell");
const drawn = new Map(); // a chart's id -> its view, and the width and cell it was drawn for
const options = {
  actions: false,
  defaultStyle: false,
  renderer: "svg",
  // Vega interprets its expressions, as the content security policy allows no generated code.
  ast: true,
  // Set on the compiled chart, because Vega-Lite warns of this beside a height in steps.
  patch: (chart) => ({ ...chart, autosize: { type: "fit-x", contains: "padding" } }),
};

// A table is a set of matrices of one shape; Vega wants a record for each row and column.
function records(table) {
  const fields = Object.keys(table);
  return table[fields[0]].flatMap((values, row) =>
    values.map((_, column) => ({
      row,
      column,
      ...Object.fromEntries(fields.map((field) => [field, table[field][row][column]])),
    })),
  );
}

function completed(spec, width, cell) {
  const chosen = page.cells?.[cell];
  const values = { ...page.parameters, ...chosen?.parameters, cell, chartWidth: width };
  const table = { ...page.tables, ...chosen?.tables }[spec.data?.name];
  return {
    ...spec,
    width,
    params: (spec.params ?? []).map(({ name }) => ({ name, value: values[name] })),
    datasets: table ? { [spec.data.name]: records(table) } : spec.datasets,
  };
}

async function draw(element) {
  const spec = page.charts[element.id];
  const width = element.clientWidth;
  const cell = spec.params?.some(({ name }) => name === "cell") ? selector.selectedIndex : null;
  const before = drawn.get(element.id);
  if (!width || (before?.width === width && before.cell === cell)) return;

  // Drawn aside and swapped in, so that the page does not jump.
  const holder = document.createElement("div");
  const { view } = await vegaEmbed(holder, completed(spec, width, cell), options);
  if (element.id.endsWith("-map")) {
    view.addEventListener("click", (_, item) => {
      if (item?.datum?.row === undefined) return;
      selector.selectedIndex = item.datum.row;
      refresh();
    });
  }
  before?.view.finalize();
  element.replaceChildren(holder);
  drawn.set(element.id, { view, width, cell });
}

async function drawAll() {
  if (selector) {
    document.getElementById("cell-note").textContent = selector.selectedOptions[0].dataset.note;
  }
  for (const element of document.querySelectorAll(".chart")) await draw(element);
}

let latest = Promise.resolve();

function refresh() {
  document.body.ariaBusy = "true";
  const mine = (latest = latest.then(drawAll).catch(console.error));
  mine.then(() => {
    if (latest === mine) document.body.ariaBusy = "false";
  });
}

selector?.addEventListener("change", refresh);
window.addEventListener("resize", refresh);
refresh();
// The charts may have brought a scroll bar, which narrows the page without a resize event.
refresh();
