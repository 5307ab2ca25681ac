// What the stylesheet cannot do: fit equations and tables to a phone, and keep LaTeX out of search results.

const SMALLEST_EQUATION = 0.75; // of the text's size; one that is still too wide breaks, or scrolls

function fitEquations() {
  const boxes = [...document.querySelectorAll("div.math .katex-display")];
  for (const box of boxes) {
    box.style.fontSize = "";
    box.classList.remove("wide", "broken");
  }
  const wide = boxes.filter((box) => box.scrollWidth > box.clientWidth + 2);
  for (const box of wide) box.classList.add("wide");
  const ratios = wide.map((box) => box.clientWidth / box.scrollWidth);
  wide.forEach((box, i) => {
    box.classList.toggle("broken", ratios[i] < SMALLEST_EQUATION);
    if (ratios[i] < 1) box.style.fontSize = `${Math.max(SMALLEST_EQUATION, 0.98 * ratios[i])}em`;
  });
}

// A table of words that is wider than the page becomes a list, with each cell under its heading.
function fitTables() {
  for (const table of document.querySelectorAll(".pst-scrollable-table-container > table.table")) {
    table.classList.remove("stacked");
    const box = table.parentElement;
    if (box.scrollWidth <= box.clientWidth + 2 || table.querySelector(".text-right")) continue;
    if (!table.querySelector(".heading")) {
      for (const cell of table.querySelectorAll("td:not(:first-child)")) {
        const heading = table.tHead?.rows[0].cells[cell.cellIndex].firstElementChild?.cloneNode(true);
        heading?.classList.add("heading");
        if (heading && cell.textContent.trim()) cell.prepend(heading);
      }
    }
    table.classList.add("stacked");
  }
}

function fit() {
  fitEquations();
  fitTables();
}

function formulaAsText(element) {
  if (element.tagName === "DIV") return " … ";
  const formula = document.createElement("span");
  const latex = element.textContent.trim().slice(2, -2);
  katex.render(latex, formula, { output: "mathml", throwOnError: false });
  formula.querySelector("annotation")?.remove();
  return formula.textContent;
}

function cleanSearchResults() {
  const toText = Search.htmlToText;
  Search.htmlToText = (html, anchor) => {
    const page = new DOMParser().parseFromString(html, "text/html");
    for (const math of page.querySelectorAll(".math")) math.replaceWith(formulaAsText(math));
    for (const extra of page.querySelectorAll("a.download, .onlyprint")) extra.remove();
    for (const code of page.querySelectorAll("pre")) {
      code.textContent = code.textContent.replace(/\$[^$\n]*\$/g, "…"); // the labels of plots
    }
    return toText(page.documentElement.outerHTML, anchor);
  };
}

document.addEventListener("DOMContentLoaded", () => {
  if (typeof Search !== "undefined") cleanSearchResults();
});
window.addEventListener("load", () => document.fonts.ready.then(fit));
window.addEventListener("resize", fit);
document.addEventListener("toggle", fit, true);
