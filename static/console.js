// Conveniences only: every page works without this file.
"use strict";

/**
 * @param {string} label
 * @param {(button: HTMLButtonElement) => void} onClick
 * @returns {HTMLButtonElement}
 */
function makeButton(label, onClick) {
  const button = document.createElement("button");
  button.type = "button";
  button.className = "button";
  button.textContent = label;
  button.addEventListener("click", () => onClick(button));
  return button;
}

/** @param {Element} holder */
function offerCopy(holder) {
  const text = holder.querySelector("code")?.textContent ?? "";
  holder.append(makeButton("Copy", async (button) => {
    await navigator.clipboard.writeText(text);
    button.textContent = "Copied";
    setTimeout(() => { button.textContent = "Copy"; }, 1500);
  }));
}

/** @param {Element} holder */
function offerReveal(holder) {
  const input = holder.querySelector("input");
  if (!input) return;
  holder.append(makeButton("Show", (button) => {
    const hidden = input.type === "password";
    input.type = hidden ? "text" : "password";
    button.textContent = hidden ? "Hide" : "Show";
  }));
}

/**
 * Shows that a form is on its way, and keeps a double click from sending it twice.
 * @param {SubmitEvent} event
 */
function showProgress(event) {
  const button = event.submitter;
  if (!button || button.hasAttribute("data-download")) return;
  if (button.hasAttribute("aria-busy")) event.preventDefault();
  button.setAttribute("aria-busy", "true");
}

// The clipboard is not available on the plain HTTP port.
if (navigator.clipboard) document.querySelectorAll(".copyable").forEach(offerCopy);
document.querySelectorAll(".secret-input").forEach(offerReveal);
document.addEventListener("submit", showProgress);
// Going back restores a page as it was left, spinner included.
window.addEventListener("pageshow", () => {
  document.querySelectorAll("[aria-busy]").forEach((button) => button.removeAttribute("aria-busy"));
});
