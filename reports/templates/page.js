"use strict";

const dialog = document.querySelector("dialog");
const table = document.getElementById("results");

// Stored markup comes from the templates, which have escaped every value in it.
const stored = id => document.getElementById(id).textContent;

function openEvidence(button) {
  const cell = button.parentElement;
  const command = table.tHead.rows[0].cells[cell.cellIndex].dataset.command;
  const name = cell.parentElement.cells[0].textContent;
  document.getElementById("subject").textContent = command ? `${name} with ${command}` : name;

  const detail = document.getElementById("detail");
  detail.innerHTML = stored(button.dataset.opens);
  const source = document.createElement("div");
  source.innerHTML = "<h4>Source</h4>" + stored(button.dataset.source);
  for (const finding of detail.querySelectorAll("[data-line]")) {
    source.lastChild.children[finding.dataset.line - 1]?.classList.add("offending");
  }
  const besideAssembly = detail.querySelector(".code");
  if (besideAssembly) besideAssembly.prepend(source);
  else detail.append(source);

  dialog.showModal();
  dialog.scrollTop = 0;
  for (const list of detail.querySelectorAll(".source, .assembly")) {
    list.scrollTop = (list.querySelector(".offending")?.offsetTop ?? 0) - list.clientHeight / 2;
  }
}

// The table is one tab stop, however many cells it has; the arrow keys move inside it.
let tabStop;
function setTabStop(button) {
  if (tabStop) tabStop.tabIndex = -1;
  tabStop = button;
  if (tabStop) tabStop.tabIndex = 0;
}

function moveFocus(event) {
  const step = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0] }[event.key];
  if (!step || event.altKey || !event.target.dataset.opens) return;
  event.preventDefault();
  const cell = event.target.parentElement;
  const visible = [...table.tBodies[0].rows].filter(row => !row.hidden);
  const row = visible[visible.indexOf(cell.parentElement) + step[0]];
  row?.cells[cell.cellIndex + step[1]]?.querySelector("button")?.focus();
}

// A row stays if one and the same cell meets every condition.
function applyFilters(form, rows) {
  const { text, verdict, kind, column, change, differs } = Object.fromEntries(new FormData(form));
  const words = text.toLowerCase().split(/\s+/);
  const fits = button =>
    (!verdict || button.classList.contains(verdict)) &&
    (!kind || button.dataset.kinds?.split(" ").includes(kind)) &&
    (!column || button.parentElement.cellIndex === Number(column)) &&
    (!change || button.dataset.change === change);
  for (const { element, buttons, searchable } of rows) {
    element.hidden = !(
      words.every(word => searchable.includes(word)) &&
      buttons.some(fits) &&
      (!differs || buttons.some(button => button.className !== buttons[0].className))
    );
  }
  const shown = rows.filter(row => !row.element.hidden);
  document.getElementById("shown").value = `${shown.length} of ${rows.length} shown`;
  setTabStop(shown[0]?.buttons[0]);
}

if (table) {
  const form = document.getElementById("filters");
  const rows = [...table.tBodies[0].rows].map(element => ({
    element,
    buttons: [...element.querySelectorAll("button")],
    searchable: element.textContent.toLowerCase(),
  }));
  for (const row of rows) for (const button of row.buttons) button.tabIndex = -1;
  table.addEventListener("click", event => {
    const button = event.target.closest("button");
    if (button) openEvidence(button);
  });
  table.addEventListener("focusin", event => event.target.dataset.opens && setTabStop(event.target));
  table.addEventListener("keydown", moveFocus);
  form.addEventListener("input", () => applyFilters(form, rows));
  form.addEventListener("submit", event => event.preventDefault());
  applyFilters(form, rows);
}
