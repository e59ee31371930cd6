"""A Kubernetes control plane with no nodes, for the tests and the benchmark."""

import http.client
import json
import os
import secrets
import ssl
import subprocess
import time
from pathlib import Path
from typing import Any

Object = dict[str, Any]

HOST, PORT = "127.0.0.1", 6443
POD_PORT = 8000
START_SECONDS = 120
GROUPS = {
    "EndpointSlice": "discovery.k8s.io/v1",
    "Deployment": "apps/v1",
    "StatefulSet": "apps/v1",
    "Role": "rbac.authorization.k8s.io/v1",
    "RoleBinding": "rbac.authorization.k8s.io/v1",
}


class ApiError(Exception):
    pass


class Cluster:
    """etcd and an API server, which run until the process namespace ends."""

    def __init__(self, folder: Path) -> None:
        assert "RINGWAY_ISOLATED" in os.environ, "start this through its script"
        self.folder = folder
        self.ca = folder / "certs/apiserver.crt"
        self.token = secrets.token_hex()
        (folder / "tokens.csv").write_text(f"{self.token},admin,1,system:masters\n")
        self.admin = self.kubeconfig(folder / "admin.json", {"token": self.token})
        subprocess.run(["openssl", "genrsa", "-out", folder / "sa.key"], check=True)
        self.spawn(
            f"etcd --data-dir etcd --listen-client-urls http://{HOST}:2379 "
            f"--advertise-client-urls http://{HOST}:2379 --unsafe-no-fsync"
        )
        self.start_api_server()

    def spawn(self, command: str) -> subprocess.Popen[bytes]:
        words = command.split()
        with (self.folder / f"{words[0]}.log").open("a") as log:
            return subprocess.Popen(words, cwd=self.folder, stdout=log, stderr=log)

    def start_api_server(self) -> None:
        self.api_server = self.spawn(f"""kube-apiserver --etcd-servers=http://{HOST}:2379
            --bind-address={HOST} --advertise-address={HOST} --secure-port={PORT}
            --endpoint-reconciler-type=none --cert-dir=certs --token-auth-file=tokens.csv
            --authorization-mode=RBAC --service-cluster-ip-range=10.96.0.0/24
            --service-account-issuer=https://{HOST} --service-account-key-file=sa.key
            --service-account-signing-key-file=sa.key
            --shutdown-watch-termination-grace-period=1s""")
        deadline = time.monotonic() + START_SECONDS
        while True:
            try:
                self.request("GET", "/readyz")
                return
            except (OSError, ApiError):
                if time.monotonic() > deadline or self.api_server.poll() is not None:
                    print((self.folder / "kube-apiserver.log").read_text()[-4000:])
                    raise
                time.sleep(0.2)

    def kill_api_server(self) -> None:
        self.api_server.kill()
        self.api_server.wait()

    def stop_api_server(self) -> None:
        """Unlike a kill, this ends each watch cleanly."""
        self.api_server.terminate()
        self.api_server.wait()

    def start_controllers(self) -> None:
        self.spawn(f"""kube-controller-manager --kubeconfig={self.admin} --leader-elect=false
            --secure-port=0
            --controllers=endpointslice,serviceaccount,deployment,replicaset,statefulset""")
        # The EndpointSlice controller leaves out a pod whose node does not exist.
        self.request("POST", "/api/v1/nodes", {"metadata": {"name": "node"}})

    def request(self, method: str, path: str, body: Object | None = None) -> Any:
        context = ssl.create_default_context(cafile=self.ca)
        api = http.client.HTTPSConnection(HOST, PORT, timeout=60, context=context)
        kind = "merge-patch+json" if method == "PATCH" else "json"
        headers = {
            "Authorization": f"Bearer {self.token}",
            "Content-Type": f"application/{kind}",
        }
        try:
            api.request(method, path, json.dumps(body) if body else None, headers)
            response = api.getresponse()
            content = response.read()
        finally:
            api.close()
        if response.status >= 300:
            raise ApiError(response.status, content)
        return json.loads(content) if content.startswith(b"{") else content

    def kubeconfig(self, path: Path, user: Object, namespace: str = "default") -> Path:
        server = f"https://{HOST}:{PORT}"
        cluster = {"server": server, "certificate-authority": str(self.ca)}
        context = {"cluster": "test", "user": "test", "namespace": namespace}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": user}],
            "contexts": [{"name": "test", "context": context}],
            "current-context": "test",
        }
        path.write_text(json.dumps(config))
        path.chmod(0o600)
        return path


class Namespace:
    """A new namespace, and the objects in it."""

    def __init__(self, cluster: Cluster, labels: Object | None = None) -> None:
        self.cluster = cluster
        self.name = f"test-{secrets.token_hex(4)}"
        metadata = {"name": self.name, "labels": labels}
        cluster.request("POST", "/api/v1/namespaces", {"metadata": metadata})

    def path(self, kind: str, name: str = "") -> str:
        root = f"apis/{GROUPS[kind]}" if kind in GROUPS else "api/v1"
        return f"/{root}/namespaces/{self.name}/{kind.lower()}s/{name}".rstrip("/")

    def create(self, kind: str, name: str, **fields: Any) -> None:
        fields["metadata"] = {"name": name, **fields.get("metadata", {})}
        self.cluster.request("POST", self.path(kind), fields)

    def get(self, kind: str, name: str = "") -> Any:
        return self.cluster.request("GET", self.path(kind, name))

    def patch(self, kind: str, name: str, **fields: Any) -> None:
        self.cluster.request("PATCH", self.path(kind, name), fields)

    def delete(self, kind: str, name: str, **options: Any) -> None:
        self.cluster.request("DELETE", self.path(kind, name), options or None)

    def create_slice(
        self, name: str, endpoints: list[Object], service: str = "api", **fields: Any
    ) -> None:
        """An EndpointSlice that no controller manages."""
        defaults = {
            "metadata": {"labels": {"kubernetes.io/service-name": service}},
            "addressType": "IPv4",
            "ports": [{"name": "http", "port": POD_PORT}],
        }
        self.create("EndpointSlice", name, endpoints=endpoints, **defaults | fields)

    def create_account(self, name: str, verbs: list[str]) -> str:
        """The token of a new service account, which may do this with EndpointSlices."""
        self.create("ServiceAccount", name)
        self.create("Role", name, rules=slice_rules(verbs))
        subjects = [{"kind": "ServiceAccount", "name": name, "namespace": self.name}]
        role = {"kind": "Role", "name": name}
        self.create("RoleBinding", name, roleRef=role, subjects=subjects)
        return self.token(name)

    def token(self, account: str) -> str:
        path = self.path("ServiceAccount", f"{account}/token")
        return str(self.cluster.request("POST", path, {"spec": {}})["status"]["token"])

    def kubeconfig(self, folder: Path, token: str) -> str:
        """The [kubernetes] table for a kubeconfig whose token is in the file `token`."""
        (folder / "token").write_text(token)
        user = {"tokenFile": str(folder / "token")}
        path = self.cluster.kubeconfig(folder / f"{self.name}.json", user, self.name)
        return f'[kubernetes]\nkubeconfig = "{path}"\n'


def slice_rules(verbs: list[str]) -> list[Object]:
    group, resource = ["discovery.k8s.io"], ["endpointslices"]
    return [{"apiGroups": group, "resources": resource, "verbs": verbs}]


def endpoint(pod: str | None, ip: str, **conditions: bool) -> Object:
    target = pod and {"kind": "Pod", "name": pod}
    return {"addresses": [ip], "targetRef": target, "conditions": conditions}
