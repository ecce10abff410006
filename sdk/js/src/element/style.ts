// Text takes the page's colour and the other tones are mixed from it, so the element suits any theme.
// Only the QR is always black on white, which is what scanners expect.
export const STYLE = `
:host {
  --accent: var(--keystead-accent, #1f6f5c);
  --line: color-mix(in srgb, currentColor 22%, transparent);
  --wash: color-mix(in srgb, currentColor 6%, transparent);
  display: block; width: 20rem; max-width: 100%;
}
:host([hidden]), [hidden] { display: none !important; }
* { box-sizing: border-box; margin: 0; }
.card { display: grid; grid-template-columns: minmax(0, 1fr); gap: .5rem; text-align: center; line-height: 1.4; }
.stage {
  display: grid; place-items: center; aspect-ratio: 1; margin-bottom: .5rem; overflow: hidden;
  border: 1px solid var(--line); border-radius: .875rem; background: var(--wash);
}
.stage:has(.qr) { background: #fff; forced-color-adjust: none; }
.qr { width: 100%; background: #fff; fill: #000; shape-rendering: crispEdges; }
.icon {
  width: 3.5rem; opacity: .7; fill: none;
  stroke: currentColor; stroke-width: 1.75; stroke-linecap: round; stroke-linejoin: round;
}
@media (prefers-reduced-motion: no-preference) { .busy { animation: spin 1s linear infinite; } }
@keyframes spin { to { rotate: 1turn; } }
[role=status] { outline: none; }
.headline { font-weight: 600; }
.detail { font-size: .875em; color: color-mix(in srgb, currentColor 78%, transparent); overflow-wrap: anywhere; }
strong, input { font-family: ui-monospace, SFMono-Regular, Menlo, Consolas, monospace; }
strong { letter-spacing: .04em; white-space: nowrap; }
form { display: grid; grid-template-columns: minmax(0, 1fr); gap: .875rem; padding: 1.25rem; }
.buttons { display: flex; flex-wrap: wrap; gap: .5rem; margin-top: .375rem; }
button, input {
  min-height: 2.75rem; padding: 0 1rem; border: 1px solid var(--line); border-radius: .625rem;
  background: none; color: inherit;
}
button { flex: 1 1 auto; font: inherit; font-weight: 500; cursor: pointer; }
button:hover { background: var(--wash); }
button.primary { border-color: transparent; background: var(--accent); color: var(--keystead-on-accent, #fff); }
.footer { display: flex; flex-wrap: wrap; justify-content: center; gap: 0 1rem; }
a, button.link {
  flex: none; max-width: 100%; min-height: 0; padding: .25rem 0; border: 0; background: none;
  color: inherit; font-weight: inherit; text-decoration: underline;
}
.choice { width: 100%; grid-template-columns: minmax(0, 1fr) auto; gap: .375rem; padding: .5rem 0; text-align: left; }
.choice :is(label, p) { grid-column: 1 / -1; }
a:focus-visible, button:focus-visible, input:focus-visible { outline: 2px solid currentColor; outline-offset: 2px; }
button.primary:focus-visible { outline-color: var(--accent); }
#code { border-color: currentColor; outline-offset: -1px; font-size: 1.5em; letter-spacing: .25em; text-align: center; }
`;
