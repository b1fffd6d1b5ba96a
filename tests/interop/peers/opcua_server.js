// An OPC UA server on node-opcua, to test Loopwright against code that is not its own.
//
//   node opcua_server.js '{"port": 4840, "pki": "/tmp/pki", "bulk": 0, "secure": false, ...}'
//
// It prints READY, and serves 127.0.0.1 until its standard input closes. tests/support/peers.py has the options.
const options = JSON.parse(process.argv[2]);
process.env.XDG_CONFIG_HOME = options.pki; // or node-opcua leaves certificates in the home folder
const ua = require("node-opcua");

process.stdin.on("end", () => process.exit(0)).resume();

function makeServer() {
  const { SecurityPolicy: policy, MessageSecurityMode: mode } = ua;
  return new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: options.port,
    serverInfo: { applicationUri: "urn:peer:server" },
    serverCertificateManager: new ua.OPCUACertificateManager({
      rootFolder: options.pki,
      automaticallyAcceptUnknownCertificate: options.trusting,
    }),
    userCertificateManager: new ua.OPCUACertificateManager({
      rootFolder: `${options.pki}/users`,
      automaticallyAcceptUnknownCertificate: false,
    }),
    securityModes: [...(options.secure ? [] : [mode.None]), mode.Sign, mode.SignAndEncrypt],
    securityPolicies: [
      ...(options.secure ? [] : [policy.None]),
      policy.Basic256Sha256,
      policy.Basic256,
      policy.Aes128_Sha256_RsaOaep,
      policy.Aes256_Sha256_RsaPss,
    ],
    allowAnonymous: !options.secure,
    userManager: { isValidUser: (user, password) => user === options.user && password === options.password },
    serverCapabilities: {
      maxSessions: 50,
      operationLimits: { maxNodesPerRead: options.max_nodes, maxNodesPerWrite: options.max_nodes },
    },
  });
}

// The least that the standard allows, for a client whose endpoint URL ends in /small.
function limitBuffers(endpoint) {
  const small = { receiveBufferSize: 8192, sendBufferSize: 8192, maxMessageSize: 8192, maxChunkCount: 1 };
  const lopsided = { receiveBufferSize: 8192, sendBufferSize: 65536, maxMessageSize: 2 ** 24, maxChunkCount: 4096 };
  const usual = { ...lopsided, receiveBufferSize: 65536 };
  const adjustTransportLimits = (hello) => ({ small, lopsided })[hello.endpointUrl.split("/").pop()] ?? usual;
  endpoint.transportSettings = { adjustTransportLimits };
}

// At /old only Basic256 is offered. At /small only Basic256Sha256 is, or the list would not fit a message.
function limitEndpoints(server) {
  for (const service of ["GetEndpoints", "CreateSession"]) {
    const handle = server[`_on_${service}Request`].bind(server);
    server[`_on_${service}Request`] = (message, channel) => {
      const only = { old: "#Basic256", small: "#Basic256Sha256" }[message.request.endpointUrl?.split("/").pop()] ?? "";
      const send = channel.send_response;
      channel.send_response = (type, response, ...rest) => {
        channel.send_response = send;
        for (const key of ["endpoints", "serverEndpoints"].filter((key) => response[key]))
          response[key] = response[key].filter((each) => each.securityPolicyUri.endsWith(only));
        return channel.send_response(type, response, ...rest);
      };
      return handle(message, channel);
    };
  }
}

// As Siemens PLCs are reported to do.
function refuseTimestamps(node) {
  const write = node.writeAttribute.bind(node);
  node.writeAttribute = (context, request, callback) => {
    const stamped = request.value.sourceTimestamp || request.value.serverTimestamp;
    if (!stamped) return write(context, request, callback);
    const refusal = ua.StatusCodes.BadWriteNotSupported;
    return callback ? callback(null, refusal) : Promise.resolve(refusal);
  };
}

// Structures: Limits, Options (with optional fields), and Loop, which holds both among fields of varying length.
async function addStructures(namespace, parent) {
  const space = namespace.addressSpace;
  function define(browseName, fields) {
    const partialDefinition = fields.map(([name, type, more]) => ({
      name, dataType: space.findDataType(type).nodeId, valueRank: -1, isOptional: false, ...more,
    }));
    const type = namespace.createDataType({ browseName, isAbstract: false, subtypeOf: "Structure", partialDefinition });
    const encoding = namespace.addObject({ browseName: { name: "Default Binary", namespaceIndex: 0 }, typeDefinition: "DataTypeEncodingType" });
    type.addReference({ referenceType: "HasEncoding", nodeId: encoding });
    return type.nodeId;
  }
  const limits = define("Limits", [["Low", "Float"], ["High", "Float"]]);
  const optional = { isOptional: true };
  const extras = define("Options", [["Note", "String", optional], ["Bias", "Double", optional], ["Gain", "Double", optional]]);
  const loop = define("Loop", [
    ["Name", "String"], ["State", "ServerState"], ["Zones", limits, { valueRank: 1 }], ["Options", extras],
    ["Delay", "Duration"], ["Counts", "Int16", { valueRank: 1 }], ["Output", "Double"], ["Auto", "Boolean"],
  ]);
  ua.invalidateExtraDataTypeManager(space);
  await ua.ensureDatatypeExtracted(space);
  const makeLoop = () => space.constructExtensionObject(loop, {
    name: "Kühler", state: 3, zones: [{ low: 1, high: 2 }, { low: 3, high: 4 }], options: { gain: 2.5 },
    delay: 250, counts: [5, 6, 7], output: 63, auto: true,
  });
  function add(name, dataType, value, more) {
    const node = namespace.addVariable({ organizedBy: parent, browseName: name, nodeId: `s=${name}`, dataType, ...more });
    const arrayType = Array.isArray(value) ? ua.VariantArrayType.Array : ua.VariantArrayType.Scalar;
    node.setValueFromSource({ dataType: "ExtensionObject", arrayType, value });
    // What node-opcua itself makes of the value.
    const get = () => new ua.Variant({ dataType: "String", value: JSON.stringify(node.readValue().value.value) });
    namespace.addVariable({ organizedBy: parent, browseName: `${name}.json`, nodeId: `s=${name}.json`, dataType: "String", minimumSamplingInterval: 1000, value: { get } });
    return node;
  }
  add("Loop", loop, makeLoop());
  add("Loops", loop, [makeLoop(), makeLoop()], { valueRank: 1 });
  add("Span", "Range", new ua.Range({ low: 10, high: 90 }));
  const exposed = space.constructExtensionObject(limits, { low: 5, high: 95 });
  add("Exposed", limits, exposed).bindExtensionObject(exposed, { createMissingProp: true });
}

async function addNodes(server) {
  const space = server.engine.addressSpace;
  for (let n = 0; n < options.shift; n++) space.registerNamespace(`urn:peer:filler${n}`);
  const namespace = space.registerNamespace("urn:peer:plant");
  const folder = (browseName) => namespace.addFolder(space.rootFolder.objects, { browseName });
  const [plant, bulk] = [folder("Plant"), folder("Bulk")];

  function variable(name, dataType, value, { parent = plant, writable = true, status, travelsAs } = {}) {
    const accessLevel = writable ? "CurrentRead | CurrentWrite" : "CurrentRead";
    const node = namespace.addVariable({
      organizedBy: parent, browseName: name, nodeId: `s=${name}`, dataType, accessLevel, userAccessLevel: accessLevel,
    });
    node.setValueFromSource({ dataType: travelsAs ?? dataType, value }, ua.StatusCodes[status ?? "Good"]);
    return node;
  }

  for (const type of ["SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Float", "Double"]) variable(type, type, 7);
  variable("Boolean", "Boolean", true);
  variable("Duration", "Duration", 250, { travelsAs: "Double" });
  variable("Text", "String", "12.5");
  variable("ReadOnly", "Double", 4.5, { writable: false });
  variable("Failed", "Double", 42, { status: "BadSensorFailure" });
  variable("Doubtful", "Double", 43, { status: "UncertainLastUsableValue" });
  refuseTimestamps(variable("NoTimestamp", "Float", 0));
  for (let n = 0; n < options.bulk; n++) variable(`v${n}`, "Double", n, { parent: bulk });

  const add = (name, dataType, more) =>
    namespace.addVariable({ organizedBy: plant, browseName: name, nodeId: `s=${name}`, dataType, ...more });
  for (const type of ["Duration", "Number", "Integer"]) add(`Unset${type}`, type);
  const percent = namespace.createDataType({ browseName: "Percent", isAbstract: false, subtypeOf: "Float" });
  add("UnsetPercent", percent.nodeId);
  for (const [name, length] of [["Array", 4], ["LongArray", 5000]]) {
    const value = Float64Array.from({ length }, (_, n) => 10 + n);
    add(name, "Double", { valueRank: 1 }).setValueFromSource({ dataType: "Double", arrayType: ua.VariantArrayType.Array, value });
  }
  variable("Forced", "Double", 44, { status: "GoodLocalOverride" });
  await addStructures(namespace, plant);

  // Writing to these changes the server itself.
  const control = (name, act) => variable(name, "Int32", 0).on("value_changed", ({ value }) => act(value.value));
  control("SetServerState", (state) => server.engine.setServerState(state));
  let level = 255;
  space.findNode("i=2267").bindVariable({ get: () => new ua.Variant({ dataType: "Byte", value: level }) }, true);
  control("SetServiceLevel", (value) => (level = value));
}

async function serve() {
  const server = makeServer();
  await server.initialize();
  await addNodes(server);
  server.endpoints.forEach(limitBuffers);
  limitEndpoints(server);
  await server.start();
  console.log("READY");
}

serve().catch((error) => {
  console.error(error);
  process.exit(1);
});
