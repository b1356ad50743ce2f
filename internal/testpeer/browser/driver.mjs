// Runs Chromium for a Go test. Each line of input is [method, ...arguments] of Playwright's page, and gets one line back.
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { createInterface } from 'node:readline';
import { chromium } from 'playwright-core';

const bundle = readFileSync(new URL('node_modules/client.bundle.js', import.meta.url));
// getUserMedia needs a secure context, which a page on loopback is.
const site = createServer((request, response) => {
  const script = request.url === '/client.js';
  response.setHeader('content-type', script ? 'text/javascript; charset=utf-8' : 'text/html');
  response.end(script ? bundle : '<body><script src="/client.js"></script>');
});
await new Promise(listening => site.listen(0, '127.0.0.1', listening));

const browser = await chromium.launch({
  executablePath: process.argv[2],
  args: [
    '--use-fake-device-for-media-stream', '--use-fake-ui-for-media-stream', '--autoplay-policy=no-user-gesture-required',
    '--disable-features=WebRtcHideLocalIpsWithMdns', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE 10.9?.*, EXCLUDE 198.18.*',
    '--no-proxy-server', '--disable-gpu', '--disable-quic', '--disable-background-networking',
    ...process.env.CAMERA ? [`--use-file-for-fake-video-capture=${process.env.CAMERA}`] : [],
  ],
});
const page = await browser.newPage({ viewport: { width: 1200, height: 640 } });
page.on('pageerror', error => console.error(error));
page.on('console', message => console.error(message.text()));
await page.goto(`http://127.0.0.1:${site.address().port}/`);

for await (const line of createInterface({ input: process.stdin })) {
  const [method, ...args] = JSON.parse(line);
  try {
    const value = await page[method](...args);
    console.log(JSON.stringify({ value: ['goto', 'screenshot'].includes(method) ? null : value }));
  } catch (error) {
    console.log(JSON.stringify({ error: error.message }));
  }
}
await browser.close();
site.close();
