// An XMPP client for tests. Jingle is StanzaJS's own. XEP-0353, which StanzaJS lacks, is added here.
import * as XMPP from 'stanza';

const PROPOSALS = 'urn:xmpp:jingle-message:0';
const RTP = 'urn:xmpp:jingle:apps:rtp:1';

let xmpp, options, camera;
let call = { infos: [] };

function speakProposals() {
  for (const action of ['propose', 'proceed', 'retract', 'reject']) {
    xmpp.stanzas.define({
      namespace: PROPOSALS, element: action, path: 'message.proposal', type: action, typeField: 'action',
      fields: { id: XMPP.JXT.attribute('id') },
    });
  }
  xmpp.stanzas.alias(RTP, 'description', 'message.proposal.descriptions', true);
  xmpp.disco.addFeature(PROPOSALS);
  xmpp.on('message', ({ from, proposal }) => {
    if (proposal?.action === 'propose') tell(from, { action: 'proceed', id: proposal.id });
    else if (proposal?.action === 'proceed') initiate(from, proposal.id);
    else if (proposal) call.ended ??= proposal.action;
  });
}

const tell = (to, proposal) => xmpp.sendMessage({ to, type: 'chat', proposal });

function noise() {
  const canvas = Object.assign(document.createElement('canvas'), { width: 640, height: 480 });
  const tile = Object.assign(document.createElement('canvas'), { width: 64, height: 48 });
  const pixels = new ImageData(64, 48);
  setInterval(() => {
    crypto.getRandomValues(pixels.data);
    tile.getContext('2d').putImageData(pixels, 0, 0);
    canvas.getContext('2d').drawImage(tile, 0, 0, 640, 480);
  }, 33);
  return canvas.captureStream().getVideoTracks()[0];
}

// As the answerer, Chromium sends the offer's first codec whatever its own preferences, so it must not see the others.
function hideOtherCodecs() {
  const original = RTCPeerConnection.prototype.setRemoteDescription;
  RTCPeerConnection.prototype.setRemoteDescription = function ({ type, sdp }) {
    for (const [, id, name] of sdp.matchAll(/^a=rtpmap:(\d+) ([^/]+)/gm)) {
      if (options.codecs.some(c => c.endsWith(`/${name}`))) continue;
      sdp = sdp.replace(new RegExp(`^a=(rtpmap|fmtp|rtcp-fb):${id} .*\r\n`, 'gm'), '').replace(new RegExp(`^(m=\\S+ \\S+ .*) ${id}\\b`, 'gm'), '$1');
    }
    return original.call(this, { type, sdp });
  };
}

async function attach(session) {
  call = { session, infos: [] };
  for (const track of camera.getTracks()) {
    if (session.isInitiator || track.kind === 'audio' || session.includesVideo) await session.addTrack(track, camera);
  }
  for (const transceiver of session.pc.getTransceivers()) {
    const only = RTCRtpReceiver.getCapabilities(transceiver.receiver.track.kind).codecs.filter(c => options.codecs?.includes(c.mimeType));
    transceiver.setCodecPreferences(only);
  }
}

async function initiate(to, sid) {
  await attach(xmpp.jingle.createMediaSession(to, sid));
  await call.session.start();
}

function play(session, track) {
  const element = session[track.kind] = document.body.appendChild(document.createElement(track.kind));
  element.autoplay = true;
  element.srcObject = new MediaStream([track]);
  element.requestVideoFrameCallback?.(() => { call.firstFrameMS = performance.now() - call.acceptedAt; });
}

function showsRed(video) {
  if (!video?.videoWidth) return false;
  const pen = Object.assign(document.createElement('canvas'), { width: 4, height: 4 }).getContext('2d');
  pen.drawImage(video, 0, 0, 4, 4);
  const [red, green, blue] = pen.getImageData(0, 3, 1, 1).data;
  return red > 180 && green < 80 && blue < 80;
}

window.client = {
  async login(websocket, address, password, given) {
    options = given;
    const [jid, resource] = address.split('/');
    xmpp = XMPP.createClient({ jid, resource, password, transports: { websocket, bosh: false } });
    xmpp.jingle.resetICEServers(); // the default is a public STUN server
    xmpp.jingle.iceServers.push(...options.iceServers ?? []);
    if (options.proposals) speakProposals();
    if (options.codecs) hideOtherCodecs();
    camera = await navigator.mediaDevices.getUserMedia({
      audio: { echoCancellation: false, noiseSuppression: false, autoGainControl: false },
      video: !options.noise && (options.hd ? { width: 1280, height: 720, frameRate: 30 } : { width: 320, height: 240, frameRate: 15 }),
    });
    if (options.noise) camera.addTrack(noise());
    xmpp.jingle.on('log:error', (...words) => console.error(...words));
    xmpp.jingle.on('peerTrackAdded', play);
    xmpp.on('jingle:accepted', () => { call.acceptedAt = performance.now(); });
    xmpp.on('jingle:terminated', (session, reason) => { if (session === call.session) call.ended = reason?.condition ?? 'none'; });
    xmpp.on('jingle:hold', () => call.infos.push('hold'));
    xmpp.on('jingle:resumed', () => call.infos.push('resumed'));
    xmpp.on('jingle:incoming', async session => {
      await attach(session);
      call.acceptedAt = performance.now();
      await session.accept();
    });
    await new Promise((started, failed) => {
      xmpp.once('session:started', started);
      xmpp.once('disconnected', () => failed(new Error('the login failed')));
      xmpp.connect();
    });
    await xmpp.getRoster();
    xmpp.updateCaps();
    xmpp.sendPresence({ legacyCapabilities: xmpp.disco.getCaps() });
    await xmpp.ping(jid.split('@')[1]);
  },

  async call(to) {
    call = { infos: [] };
    if (!options.proposals) return initiate(`${to}/sip`);
    tell(to, { action: 'propose', id: crypto.randomUUID(), descriptions: camera.getTracks().map(t => ({ applicationType: RTP, media: t.kind })) });
  },

  async introduce(to) {
    xmpp.sendPresence({ to, legacyCapabilities: xmpp.disco.getCaps() });
    await xmpp.ping(to); // by now the gateway has asked about the caps
    await xmpp.ping(to);
  },

  async resize(divisor) {
    const sender = call.session.pc.getSenders().find(s => s.track?.kind === 'video');
    const parameters = sender.getParameters();
    parameters.encodings[0].scaleResolutionDownBy = divisor;
    await sender.setParameters(parameters);
  },

  hangUp() { call.session.end('success'); },
  hold() { call.session.hold(); },
  resume() { call.session.resume(); },
  say(to, body) { xmpp.sendMessage({ to, type: 'chat', body }); },
  press(keys) { call.session.pc.getSenders().find(s => s.dtmf).dtmf.insertDTMF(keys); },

  async stats() {
    const stats = { ended: call.ended, firstFrameMS: call.firstFrameMS, infos: call.infos, red: showsRed(call.session?.video) };
    const reports = await call.session?.pc.getStats().catch(() => null) ?? new Map();
    for (const r of reports.values()) {
      const codec = reports.get(r.codecId)?.mimeType;
      if (r.type === 'transport') Object.assign(stats, { cipher: r.srtpCipher, localAddress: reports.get(reports.get(r.selectedCandidatePairId)?.localCandidateId)?.address });
      if (r.type === 'candidate-pair' && r.state === 'succeeded') stats.workingPairs = (stats.workingPairs ?? 0) + 1;
      if (r.type === 'outbound-rtp' && r.kind === 'video') stats.sentBytes = r.bytesSent;
      if (r.type === 'inbound-rtp' && r.kind === 'audio') Object.assign(stats, { audioCodec: codec, energy: r.totalAudioEnergy, concealed: r.concealedSamples / (r.totalSamplesReceived || 1) });
      if (r.type === 'inbound-rtp' && r.kind === 'video') Object.assign(stats, { videoCodec: codec, frames: r.framesDecoded, width: r.frameWidth, lost: r.packetsLost, nacks: r.nackCount });
    }
    return stats;
  },
};
