//! `nats/kubernetes.yaml`, as kubectl understands it.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Deserializer, Value};

use super::{
    Mapping, assert_nodes_answer, assert_probe_passes, check_out, header_commands, items,
    prometheus, start_node, text, tool,
};
use crate::deployment::{CONFIG, password, three};
use crate::support::{Folder, Weir, assert_contains};

const TOKEN: &str = "0123456789abcdef0123456789abcdef";

/// kubectl prints each object in place of sending it to a cluster. `apply` cannot do that without
/// a cluster, but `annotate --local` reads a file in the same way.
const OFFLINE_KUBECTL: &str = r#"
kubectl() {
  if [ "$1" = apply ]; then shift; set -- annotate --local read=yes "$@"; fi
  "$KUBECTL" "$@" --dry-run=client --output json
}
"#;

/// The objects that the commands in the file's header create.
struct Objects(Vec<Value>);

impl Objects {
    async fn create(folder: &Folder) -> Self {
        check_out(folder);
        folder.write("weir.toml", CONFIG);
        let script = format!("{OFFLINE_KUBECTL}{}", header_commands("kubernetes.yaml"));
        let shell = Weir::in_shell(folder, &script)
            .env("KUBECTL", tool("kubectl"))
            .env("KUBECONFIG", folder.write("kubeconfig", ""))
            .env("WEIR_NODE_PASSWORD", password("node"))
            .env("WEIR_HTTP_TOKEN", TOKEN);
        let printed = shell.run().await.success();
        Self(Deserializer::from_str(&printed).into_iter().map(Result::unwrap).collect())
    }

    fn get(&self, kind: &str, name: &str) -> &Value {
        let is_it = |it: &&Value| it["kind"] == kind && it["metadata"]["name"] == name;
        self.0.iter().find(is_it).unwrap_or_else(|| panic!("there is no {kind} named {name}"))
    }

    fn secret(&self, name: &str, key: &str) -> String {
        let encoded = text(&self.get("Secret", name)["data"][key]);
        String::from_utf8(BASE64_STANDARD.decode(encoded).unwrap()).unwrap()
    }

    fn variables(&self, container: &Value, pod_name: &str) -> BTreeMap<String, String> {
        let value = |variable: &Value| {
            let (source, secret) = (&variable["valueFrom"], &variable["valueFrom"]["secretKeyRef"]);
            if source["fieldRef"]["fieldPath"] == "metadata.name" {
                pod_name.into()
            } else if secret.is_object() {
                self.secret(text(&secret["name"]), text(&secret["key"]))
            } else {
                text(&variable["value"]).into()
            }
        };
        items(&container["env"]).map(|it| (text(&it["name"]).into(), value(it))).collect()
    }

    /// Writes the files of the pod's volumes into the folder.
    fn mount(&self, pod: &Value, folder: &Folder) -> Mapping {
        let mut mapping = Mapping::default();
        for mount in items(&pod["containers"][0]["volumeMounts"]) {
            let volume = items(&pod["volumes"]).find(|it| it["name"] == mount["name"]).unwrap();
            let files = &self.get("ConfigMap", text(&volume["configMap"]["name"]))["data"];
            let (inside, outside) = (text(&mount["mountPath"]), text(&mount["name"]));
            for (name, contents) in files.as_object().unwrap() {
                folder.write(&format!("volumes/{outside}/{name}"), text(contents));
            }
            mapping.add(inside, folder.path(&format!("volumes/{outside}")));
        }
        mapping
    }
}

#[tokio::test]
#[ignore = "matrix: needs NATS 2.10.23 or newer, kubectl and Prometheus"]
async fn its_commands_give_probes_api_dashboard_and_a_scrape() {
    let mut rig = three("cluster.conf").await;
    let objects = Objects::create(&rig.folder).await;
    let deployment = &objects.get("Deployment", "weir")["spec"];
    let (template, pod) = (&deployment["template"], &deployment["template"]["spec"]);
    let (container, port) = (&pod["containers"][0], &pod["containers"][0]["ports"][0]);
    assert!(container["command"].is_null() && container["args"].is_null());
    for name in ["weir", "weir-nodes"] {
        let service = &objects.get("Service", name)["spec"];
        assert_eq!(service["selector"], template["metadata"]["labels"]);
        assert_eq!(service["ports"][0]["targetPort"], port["name"]);
    }
    // Only then does the name resolve to each pod, and not to one address for all of them.
    assert_eq!(objects.get("Service", "weir-nodes")["spec"]["clusterIP"], "None");

    let (mut nodes, number) = (Vec::new(), &port["containerPort"]);
    for index in 0..deployment["replicas"].as_u64().unwrap() as usize {
        let (name, mut mapping) = (format!("weir-{index}"), objects.mount(pod, &rig.folder));
        mapping.add("nats://nats:4222", &rig.nats.urls()[index]);
        let variables = objects.variables(container, &name);
        nodes.push(start_node(&mut rig, &name, &variables, number, mapping));
    }
    assert_nodes_answer(&mut rig, &nodes, TOKEN).await;
    assert_contains(&rig.nodes["weir-0"].stderr(), r#""node":"weir-0""#);
    for probe in ["livenessProbe", "readinessProbe"].map(|kind| &container[kind]["httpGet"]) {
        assert_eq!(probe["port"], port["name"]);
        for &node in &nodes {
            assert_probe_passes(node, text(&probe["path"])).await;
        }
    }

    rig.folder.write("nats/weir-http-token", objects.secret("weir", "http-token"));
    let offered = ("weir-nodes", number);
    prometheus::assert_satisfied(&rig.folder, "nats/prometheus.yml", offered, &nodes).await;
}
