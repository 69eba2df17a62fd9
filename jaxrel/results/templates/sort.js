for (const table of document.querySelectorAll("table.sortable")) {
  const heads = [...table.tHead.rows[0].cells], body = table.tBodies[0];
  heads.forEach((head, column) => {
    const sort = () => {
      const sign = head.ariaSort === "descending" ? 1 : -1;
      const key = row => row.cells[column].dataset.order ?? row.cells[column].textContent;
      const number = row => parseFloat(key(row).replaceAll(",", ""));
      const rows = [...body.rows].sort((a, b) => isNaN(number(a)) - isNaN(number(b))
        || sign * (number(a) - number(b) || key(a).localeCompare(key(b), undefined, {numeric: true})));
      heads.forEach(each => each.ariaSort = null);
      head.ariaSort = sign > 0 ? "ascending" : "descending";
      body.append(...rows);
    };
    head.tabIndex = 0;
    head.onclick = sort;
    head.onkeydown = event => event.key === "Enter" && sort();
  });
}
